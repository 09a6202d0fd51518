# conda env create -f environment.yml && conda activate mlls-fem
name: mlls-fem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - c-compiler
  - numpy>=2.0
  - scipy>=1.13
  - matplotlib-base>=3.9
  - h5py>=3.11
  - python-gmsh>=4.12
  - meshio>=5.3.5
  - vtk>=9.3
  - threadpoolctl>=3.5
  - pytest
  - pytest-xdist
  - hypothesis
  - python-build
  - pip
  - pip:
      - --editable .
