"""Takes people's rows out of the store: on request (`forget`), and with age (`expiry`)."""
