from spectrum_experiments.cli import main

if __name__ == "__main__":
    main()
