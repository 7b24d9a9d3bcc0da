"""Sequential quadratic programming on an augmented Lagrangian. It sees vectors, and no mesh."""
