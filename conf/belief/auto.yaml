# The problem's own grid; else one that a pilot run shows to be fine enough; else independent grids or particles.
{}
