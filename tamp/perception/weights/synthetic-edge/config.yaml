name: point_pillar_where2comm
yaml_parser: load_point_pillar_params
root_dir: train
validate_dir: val
train_params: {max_cav: 5}
data_augment: []
fusion:
  core_method: IntermediateFusionDataset
  args: []
model:
  core_method: point_pillar_where2comm
  args:
    lidar_range: [-38.0, -38.0, -5.2, 58.0, 58.0, -2.7]
    voxel_size: [0.5, 0.5, 2.5]
    max_cav: 5
    pillar_vfe:
      num_filters: [64]
      use_norm: true
      use_absolute_xyz: true
      with_distance: false
    point_pillar_scatter: {num_features: 64}
    base_bev_backbone:
      layer_nums: [1, 2, 1]
      num_filters: [32, 40, 48]
      layer_strides: [2, 2, 2]
      upsample_strides: [1, 2, 4]
      num_upsample_filter: [24, 16, 16]
    backbone_fix: false
    compression: 0
    shrink_header:
      input_dim: 56
      dim: [48]
      kernal_size: [3]
      stride: [2]
      padding: [1]
    where2comm_fusion:
      layer_nums: [1, 2, 1]
      num_filters: [32, 40, 48]
      multi_scale: true
      fully: false
      in_channels: 48
      voxel_size: [0.5, 0.5, 2.5]
      downsample_rate: 4
      communication:
        round: 1
        threshold: 0.01
        gaussian_smooth: {k_size: 5, c_sigma: 1.0}
    head_dim: 48
    anchor_number: 2
preprocess:
  core_method: SpVoxelPreprocessor
  cav_lidar_range: [-38.0, -38.0, -5.2, 58.0, 58.0, -2.7]
  args:
    voxel_size: [0.5, 0.5, 2.5]
    max_points_per_voxel: 16
    max_voxel_train: 32000
    max_voxel_test: 70000
postprocess:
  max_num: 100
  core_method: VoxelPostprocessor
  anchor_args:
    cav_lidar_range: [-38.0, -38.0, -5.2, 58.0, 58.0, -2.7]
    feature_stride: 4
    l: 3.9
    w: 1.6
    h: 1.56
    r: [0, 90]
    num: 2
  target_args: {score_threshold: 0.2, pos_threshold: 0.6, neg_threshold: 0.45}
  nms_thresh: 0.15
  order: hwl
