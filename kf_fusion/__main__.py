import sys

from kf_fusion.cli.main import main

sys.exit(main())
