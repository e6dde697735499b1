project('gst-plugin-hevcthin', license: 'MPL-2.0', meson_version: '>= 0.60', default_options: ['buildtype=release'])

gstreamer = dependency('gstreamer-1.0', version: '>= 1.22')
dependency('gstreamer-base-1.0')
dependency('gstreamer-video-1.0')

# GStreamer does not search the default prefix, so without another one the plugin goes where it does.
if get_option('prefix') == '/usr/local'
  plugin_dir = gstreamer.get_variable('pluginsdir')
else
  plugin_dir = get_option('libdir') / 'gstreamer-1.0'
endif

plugin = 'libgsthevcthin.' + (host_machine.system() == 'darwin' ? 'dylib' : 'so')
profile = get_option('buildtype') == 'debug' ? 'dev' : 'release'
cargo = [find_program('scripts/meson-cargo.sh'), find_program('cargo'), profile, meson.current_source_dir()]

custom_target(
  plugin,
  output: plugin,
  # Cargo optimises at link time only if it builds no Rust library beside the plugin.
  command: cargo + ['rustc --lib --crate-type cdylib', '@OUTPUT@'],
  build_always_stale: true,
  build_by_default: true,
  console: true,
  install: true,
  install_dir: plugin_dir,
)

if get_option('commands')
  dependency('libavformat', version: '>= 59.27', not_found_message: 'The commands need FFmpeg 5.1 or later: install libavformat-dev and libclang-dev')
  custom_target(
    'commands',
    output: ['hevcthin', 'hevcthin-check'],
    command: cargo + ['build --bins --features cli', '@OUTPUT@'],
    build_always_stale: true,
    build_by_default: true,
    console: true,
    install: true,
    install_dir: get_option('bindir'),
  )
endif
