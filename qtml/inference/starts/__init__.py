"""From raw shots to a hypothesis in the basin of the right optimum."""
