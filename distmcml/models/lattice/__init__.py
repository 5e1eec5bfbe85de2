"""Binary fields on lattices and on any neighbourhood graph."""
