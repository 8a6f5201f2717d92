"""`%import pgjsonb_client.alias` gives <pgjsonbclient> alone, and leaves the name <pgjsonb> to zodb-pgjsonb."""
