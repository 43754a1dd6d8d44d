"""These terms move the fields down their chemical potentials, and so lower the energy."""
