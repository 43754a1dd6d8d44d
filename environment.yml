# Everything that qce_mpi needs, ready built, for a user without root, a compiler or a system MPI.
# `tools/setup` uses it where it can install nothing else. By hand:
#
#     conda env create --file environment.yml
#     conda activate qce_mpi
#     pip install --no-deps .
name: qce_mpi
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - setuptools>=77
  - openmpi  # or mpich
  - contourpy>=1.2.1
  - ducc0>=0.35.0
  - h5py>=3.11
  - imagecodecs>=2024.6.1
  - llvmlite>=0.45
  - matplotlib-base>=3.8.4
  - mpi4py>=4.1
  - mpi4py-fft>=2.0.6
  - numpy>=2.0
  - pillow>=10.3
  - pydantic>=2.7
  - rich>=13.7
  - scikit-image>=0.24
  - scipy>=1.13
  - tifffile>=2024.6.18
  - tomli-w>=1.0
