"""The terms of the apparatus: how an experiment departs from the ideal one, whatever its device."""
