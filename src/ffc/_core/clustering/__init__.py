"""The fire, the paper's flavor, and warming."""
