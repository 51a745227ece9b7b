"""Reading the residuals out of a likelihood that shows nothing but its ln L."""
