"""Picks the next tests, designs them and assigns their units."""
