"""Settings that come from the data: paths, their grids, and the front ends' calibrations."""
