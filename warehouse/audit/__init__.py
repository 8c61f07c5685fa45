"""Questions about stored runs. Each answer is a plain dictionary, and also the command's JSON."""
