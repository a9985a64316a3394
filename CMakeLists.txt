# Builds the optional kernels, once for each width of vectors. `pip install` runs this.
cmake_minimum_required(VERSION 3.18)
project(noisyvr_kernels LANGUAGES CXX)

option(NOISYVR_WERROR "Treat warnings as errors" OFF)
option(NOISYVR_SANITIZE "Check addresses and undefined behaviour at run time" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang.")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# The package uses only kernels that were built from its own sources.
file(GLOB sources CONFIGURE_DEPENDS noisyvr_jax/kernels/*.h noisyvr_jax/kernels/*.cpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 ${source} part)
  string(APPEND parts ${part})
endforeach()
string(SHA256 digest ${parts})

# They are a package of their own, so that Python also finds them from inside a clone.
function(add_width name)
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS noisyvr_jax/kernels/module.cpp)
  target_compile_definitions(${name} PRIVATE NOISYVR_WIDTH=${name} NOISYVR_DIGEST="${digest}")
  target_compile_options(${name} PRIVATE ${ARGN} -fopenmp-simd -fno-math-errno -ffp-contract=fast)
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wno-psabi $<$<BOOL:${NOISYVR_WERROR}>:-Werror>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(NOISYVR_SANITIZE)
    set(checks -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${checks} -O1)
    target_link_options(${name} PRIVATE ${checks})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION noisyvr_kernels)
endfunction()

add_width(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_width(avx2 -mavx2 -mfma)
  add_width(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
endif()
