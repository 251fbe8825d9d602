"""Products and solves with A + σE, behind one seam for every back end."""
