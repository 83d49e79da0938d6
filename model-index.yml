Import:
- configs/sudnet/metafile.yaml
- configs/stunet/metafile.yaml
- configs/scsm/metafile.yaml
- configs/egunet/metafile.yaml
- configs/ssdt/metafile.yaml
