from glob import glob

from setuptools import find_packages, setup

FILTERS = ("complementary", "ekf", "eskf", "ukf", "mekf")

setup(
    name="kf_fusion",
    version="0.3.0",
    description="IMU, magnetometer, GNSS, wheel and star-tracker fusion that needs no tuning",
    maintainer="kf_fusion maintainers",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["kf_fusion*"]),
    package_data={"kf_fusion": ["py.typed"], "kf_fusion.report": ["*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/kf_fusion"]),
        ("share/kf_fusion", ["package.xml"]),
        ("share/kf_fusion/launch", glob("launch/*.launch.py")),
        ("share/kf_fusion/config", glob("config/*.yaml") + glob("config/*.rviz")),
    ],
    install_requires=[
        "numpy>=1.21",
        "pymap3d",
        "pyyaml",
        "transforms3d",
        # Nodes run without the rest.
        "lz4",
        "matplotlib",
        "numba>=0.58",
        "plotly>=5",
        "pygeomag>=1.1",
        "pymavlink",
        "pyulog",
        "rosbags>=0.11,<0.12",
        "scipy",
        "tqdm",
        "zstandard",
    ],
    extras_require={
        "test": ["pytest<9", "hypothesis", "filterpy", "allantools", "pandas", "playwright"]
    },
    entry_points={
        "console_scripts": [
            "kf_fusion = kf_fusion.cli.main:main",
            *(f"{name}_node = kf_fusion.ros.main:{name}" for name in FILTERS),
        ]
    },
    zip_safe=False,
)
