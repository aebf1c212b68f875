"""A site's files, read as one table. docs/files.md gives the forms and the rules.

From the top down:

- `table` is the way in. `converting` makes a pass over a file, `survey` looks at its columns, and
  `checking` gathers its faults.
- `deriving` makes the columns that the site gives a formula for.
- `locations` tells files from folders and databases.
- `opening` picks a `Reader` for each: from `text`, `workbooks`, `columnar`, `stat_packages`, `frames`, `partitions`
  or `databases`. A reader finds the header and cuts the file into blocks of cells.
- `structure` tells the data from titles, headers and summary rows.
- `values` gives a cell its meaning, which is the same for every format.

Importing this package loads no parser.
"""

from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.read_stats import ColumnProfile, ReadStats, TypedColumn
from gramfed_client.sources.table import Table

__all__ = ["ColumnProfile", "ReadOptions", "ReadStats", "Table", "TypedColumn"]
