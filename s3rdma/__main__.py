from s3rdma.cli import main

main()
