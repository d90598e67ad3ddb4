"""Files, variables, services and children as inputs."""
