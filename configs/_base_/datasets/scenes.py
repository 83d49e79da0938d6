# Scene loops read the files themselves. This pipeline serves mmseg.apis.inference_model and mmseg's own loops.
test_pipeline = [
    dict(type='LoadScene'),
    dict(type='FromBGRArray'),
    dict(type='LoadSceneLabels'),
    dict(
        type='PackSegInputs',
        meta_keys=(
            *('img_path', 'seg_map_path', 'ori_shape', 'img_shape', 'pad_shape', 'scale_factor'),
            *('flip', 'flip_direction', 'reduce_zero_label', 'in_file_order'),
        ),
    ),
]
tta_pipeline = test_pipeline

# The runner chooses num_workers and pin_memory for the machine, unless they are given.
train_dataloader = dict(sampler=dict(type='WindowSampler'), dataset=dict(split='train'))
val_dataloader = dict(
    batch_size=1,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(
        split='val',
        # MMSegInferencer insists on a LoadImageFromFile, which RestoreScene undoes and a scene dataset skips.
        pipeline=[test_pipeline[0], dict(type='LoadImageFromFile'), dict(type='RestoreScene'), *test_pipeline[1:]],
    ),
)
test_dataloader = val_dataloader
val_evaluator = dict(type='SceneMetric')
test_evaluator = val_evaluator
