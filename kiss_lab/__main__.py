from kiss_lab.cli import main

main()
