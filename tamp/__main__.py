"""`python -m tamp`, which is also how torchrun starts the program."""

from tamp.cli import main

if __name__ == "__main__":
    main()
