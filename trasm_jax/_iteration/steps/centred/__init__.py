"""The centred step rule: the paper's scaling in its primal-dual form, for problems of many rows."""
