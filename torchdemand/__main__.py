from torchdemand.cli import main

main()
