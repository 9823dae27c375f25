cc = meson.get_compiler('c')
if cc.get_argument_syntax() != 'gcc'
  error('The kernels use vector extensions: build with GCC or Clang.')
endif

cython_args = [
  '-3',
  '-X', 'boundscheck=' + (get_option('boundscheck') ? 'True' : 'False'),
  '-X', 'wraparound=False,cdivision=True,initializedcheck=False',
]
# None of these touches the floating-point mode of the process.
c_args = cc.get_supported_arguments('-fno-math-errno', '-ffp-contract=fast')
libm = cc.find_library('m', required: false)

py.install_sources('__init__.py', 'records.py', 'processor.pyi', 'eigen.pyi', 'samplers.pyi',
  subdir: 'dipy_rician/kernels')

foreach name : ['processor', 'eigen']
  py.extension_module(name, name + '.pyx',
    cython_args: cython_args, c_args: c_args, dependencies: libm,
    subdir: 'dipy_rician/kernels', install: true)
endforeach

# One source, compiled once per instruction set; __init__.py picks at run time.
flags = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  flags += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma'],
  }
endif

foreach name, isa_args : flags
  if name in get_option('instruction_sets') and cc.has_multi_arguments(isa_args)
    module = 'samplers_' + name
    source = custom_target(module + '.c',
      input: 'samplers.pyx', output: module + '.c', depfile: module + '.c.dep',
      command: [meson.get_compiler('cython').cmd_array(), cython_args, '--depfile',
        '-I', meson.project_source_root(), '--module-name', 'dipy_rician.kernels.' + module,
        '@INPUT@', '-o', '@OUTPUT@'])
    py.extension_module(module, source,
      c_args: c_args + isa_args, dependencies: libm,
      subdir: 'dipy_rician/kernels', install: true)
  endif
endforeach
