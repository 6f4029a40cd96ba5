Request = object
def sparse_request(s): return None
