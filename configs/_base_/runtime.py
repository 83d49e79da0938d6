custom_imports = dict(imports=['mmrs'])
default_scope = 'mmseg'
runner_type = 'SceneRunner'
env_cfg = dict(
    cudnn_benchmark=True,
    mp_cfg=dict(opencv_num_threads=0),
    # In a test, a rank may wait while another predicts a whole scene, far longer than NCCL's ten-minute timeout.
    dist_cfg=dict(backend='nccl', timeout=12 * 3600),
)
sync_bn = 'torch'  # across GPUs; the models keep plain BN, so that they also run on one device
channels_last = True
checkpoint_activations = False
randomness = dict(seed=0)
load_from = None
resume = False

val_cfg = dict(type='SceneValLoop')
test_cfg = dict(type='SceneTestLoop')
tta_model = dict(type='SceneTTAModel', scales=(0.75, 1.0, 1.25), symmetries='flips')

default_hooks = dict(
    logger=dict(type='LoggerHook', interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type='SafeCheckpointHook', by_epoch=False, interval=2000, max_keep_ckpts=3),
    visualization=dict(type='SceneVisualizationHook'),
    # These two are also in custom_hooks, and run once. A config may replace either without losing them.
    safe_load=dict(type='SafeLoadHook'),
    curves=dict(type='CurvesHook'),
)
custom_hooks = [dict(type='SafeLoadHook'), dict(type='CurvesHook')]
visualizer = dict(type='SceneVisualizer', vis_backends=[dict(type='LocalVisBackend')], name='visualizer')
log_processor = dict(by_epoch=False)
log_level = 'INFO'
