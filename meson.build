project(
  'dipy_rician',
  'c',
  'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.1',
  default_options: ['c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

install_subdir(
  'dipy_rician',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['__pycache__', 'kernels', 'sampling/__pycache__', 'workflows/__pycache__'],
)
subdir('dipy_rician/kernels')
