"""What stages in more than one folder need. No stage lives here."""
