"""What pyproject.toml cannot say: the packages are found, and configs/ ships inside them as qtml/configs/."""

from setuptools import find_namespace_packages, find_packages, setup

CONFIGS = ["qtml.configs", *(f"qtml.configs.{folder}" for folder in find_namespace_packages("configs"))]

setup(packages=[*find_packages(include=["qtml*"]), *CONFIGS], package_dir={"qtml.configs": "configs"})
