# The problem's own grid; else gaussian where it is exact; else a grid that a pilot run shows to be fine enough; else
# independent grids or particles.
{}
