from gramfed.cli import main

main()
