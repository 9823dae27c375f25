project(
  'dipy_rician',
  'c',
  'cython',
  version: '0.4.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.1',
  default_options: ['c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

# Every file is installed, the messages and the reports' templates too. kernels/ installs its own.
excluded = ['kernels', '__pycache__']
foreach folder : ['support', 'signals', 'priors', 'findings', 'inputs', 'noise', 'sampling',
  'sampling/field', 'survey', 'survey/outliers', 'results', 'verdict', 'unshrunk', 'raw', 'models',
  'regions', 'viz', 'workflows',
  'workflows/files', 'workflows/options', 'workflows/atlases',
  'workflows/subject', 'workflows/subject/report',
  'workflows/cohort', 'workflows/bids', 'workflows/bids/effects', 'workflows/commands']
  excluded += folder / '__pycache__'
endforeach
install_subdir(
  'dipy_rician',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: excluded,
)
subdir('dipy_rician/kernels')
