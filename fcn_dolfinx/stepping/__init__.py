"""The one time loop, and the parts that it consults. Nothing here writes a file."""
