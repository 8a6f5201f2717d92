"""Real servers, daemons and clients for black-box tests. conftest.py makes fixtures of them."""
