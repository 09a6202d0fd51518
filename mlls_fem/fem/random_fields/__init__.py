"""Random coefficients as functions of the inputs."""
