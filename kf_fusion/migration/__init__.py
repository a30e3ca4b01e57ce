"""`kf_fusion migrate`: robot_localization's parameter files, converted to ours."""
