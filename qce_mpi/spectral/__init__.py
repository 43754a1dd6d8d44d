"""The grid, its distribution over ranks, transforms and global sums."""
