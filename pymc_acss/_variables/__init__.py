"""What the user wrote: the observed variables, their data, the parameters, a posterior."""
