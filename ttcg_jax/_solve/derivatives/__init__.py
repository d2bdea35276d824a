"""What the curvature at a solution gives: error bars and implicit derivatives."""
