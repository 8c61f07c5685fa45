"""The stages of a round, in folders that follow it. A stage loads, calls the library and stores."""
