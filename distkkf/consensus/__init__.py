"""How agents agree on a sum, by messages between neighbours."""
