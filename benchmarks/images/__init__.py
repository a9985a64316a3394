"""The images, the network and the peers of the benchmarks on augmentation."""
