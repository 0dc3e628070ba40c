from hpctrg.cli import main

main()
