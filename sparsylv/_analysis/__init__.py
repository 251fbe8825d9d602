"""What an equation has to tell beyond one solution."""
