#!/usr/bin/env bash
# Generate tf2_msgs/TFMessage into a virtual environment that has the ROS wheels.
# The package exists only in a temporary folder, so colcon never takes it for the real one.
set -euo pipefail
venv=$(cd "$1" && pwd)
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
mkdir "$source/msg"
echo 'geometry_msgs/TransformStamped[] transforms' > "$source/msg/TFMessage.msg"
cat > "$source/package.xml" <<'END'
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>A stand-in that has TFMessage alone.</description>
  <maintainer email="maintainers@example.org">kf_fusion maintainers</maintainer>
  <license>Apache-2.0</license>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
END
cat > "$source/CMakeLists.txt" <<'END'
cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
# The wheels export include folders that they do not ship.
foreach(package geometry_msgs std_msgs builtin_interfaces)
  set_target_properties(${package}::${package}__rosidl_generator_py
    PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
END
export PATH="$venv/bin:$PATH" AMENT_PREFIX_PATH="$venv"
cmake -S "$source" -B "$source/build" -G Ninja -Wno-dev -DBUILD_TESTING=OFF \
  -DCMAKE_PREFIX_PATH="$venv" -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$venv/bin/python"
cmake --build "$source/build" --target install
