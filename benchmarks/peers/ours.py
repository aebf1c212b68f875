"""gramfed's Python interface on the pooled file: it prints one number of the result, such as models.main.se.1."""

import sys

import gramfed

found = gramfed.local([sys.argv[1]], sys.argv[2])
for key in sys.argv[3].split("."):
    found = found[int(key)] if key.isdigit() else found[key] if isinstance(found, dict) else getattr(found, key)
print(found)
