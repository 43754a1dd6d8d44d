"""This package launches the ranks, lets them communicate, and measures where their time goes."""
