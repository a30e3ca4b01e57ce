#!/usr/bin/env bash
# Make .venv: the package, the test tools, and ROS from a sourced installation or from wheels.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
log=.venv/setup.log

install() { .venv/bin/python -m pip install --disable-pip-version-check "$@" >> $log 2>&1; }

ros_from_wheels() {
  [ "$(uname -sm)" = "Linux x86_64" ] && install -r tools/requirements-ros.txt || return 1
  site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
  echo 'import os, sys; os.environ.setdefault("AMENT_PREFIX_PATH", sys.prefix)' > "$site/ament.pth"
  .venv/bin/python -c 'import tf2_msgs.msg' 2> /dev/null || bash tools/tf2_msgs.sh .venv >> $log 2>&1 ||
    echo "tf2_msgs needs a C++ compiler and Python's headers (see $log); nodes will run without TF."
}

sourced=
if [ -n "${ROS_DISTRO:-}" ] && "$python" -c 'import rclpy' 2> /dev/null; then sourced=yes; fi
"$python" -m venv ${sourced:+--system-site-packages} .venv
: > $log

echo "Installing into .venv; the first time takes a few minutes."
# A sourced ROS has messages that were compiled against the system's NumPy. Ubuntu 22.04's
# transforms3d fails from NumPy 1.24 on.
limit='import numpy; v = numpy.__version__; print("1.24" if v < "1.24" else int(v[0]) + 1)'
numpy=${sourced:+numpy<$("$python" -c "$limit")}
install --upgrade pip
install --use-pep517 -e '.[test]' -r tools/requirements-dev.txt $numpy || { tail -20 $log; exit 1; }

echo "Compiling the filters."
compilers=()
for filters in "--filter eskf" "--filter complementary --filter mekf"; do
  .venv/bin/kf_fusion compile $filters >> $log 2>&1 &
  compilers+=($!)
done
if [ -n "$sourced" ]; then
  echo "Using the sourced ROS $ROS_DISTRO."
elif ! ros_from_wheels; then
  echo "No ROS is sourced, and its wheels cannot be had here (see $log): offline tools only."
fi
for compiler in "${compilers[@]}"; do wait "$compiler" || { tail -20 $log; exit 1; }; done
