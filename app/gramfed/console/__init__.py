"""`gramfed console`: pages on this machine, over the same operations as the command line.

See docs/guide/console.md.

- `server` listens, and `guard` decides who may ask.
- `visit` is what every page is given. A page shows something, and may act on its own form.
- `start`, `data_steps`, `approval`, `policy`, `questions`, `results` and `consortium` hold the pages.
- `remedies` turns an error's remedies into buttons, and `printed` draws what the command line would print.
"""
