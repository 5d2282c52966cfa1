# The problem's own grid; else one that a pilot run shows to be fine enough; else, if that is large, particles.
{}
