from tenure_deploy.cli import main

main()
