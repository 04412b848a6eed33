cmake_minimum_required(VERSION 3.18...4.0)
project(pyscf_mcdfci LANGUAGES CXX)

option(MCDFCI_PYTHON "Build the Python extension" ON)
option(MCDFCI_OPENMP "Use OpenMP if the compiler has it" ON)
option(MCDFCI_TESTS "Build the C++ tests" OFF)
set(MCDFCI_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

add_library(mcdfci_options INTERFACE)
target_include_directories(mcdfci_options INTERFACE csrc)
# Fused multiply-adds would break the error-free transformations of precision.hpp.
target_compile_options(mcdfci_options INTERFACE -Wall -Wextra -ffp-contract=off -fno-math-errno)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # NumPy's wheels need this instruction too. Wider ones are chosen at run time.
  target_compile_options(mcdfci_options INTERFACE -mpopcnt)
  # Keeps hot loops in the decoded-instruction cache of Skylake-family processors.
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-Wa,-mbranches-within-32B-boundaries MCDFCI_ALIGNS_BRANCHES)
  if(MCDFCI_ALIGNS_BRANCHES)
    target_compile_options(mcdfci_options INTERFACE -Wa,-mbranches-within-32B-boundaries)
  endif()
endif()
if(MCDFCI_SANITIZE)
  target_compile_definitions(mcdfci_options INTERFACE MCDFCI_SANITIZED)
  target_compile_options(mcdfci_options INTERFACE -g -fsanitize=${MCDFCI_SANITIZE}
                                                  -fno-sanitize-recover=all)
  target_link_options(mcdfci_options INTERFACE -fsanitize=${MCDFCI_SANITIZE})
endif()
find_package(Threads REQUIRED)
target_link_libraries(mcdfci_options INTERFACE Threads::Threads)
if(MCDFCI_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(mcdfci_options INTERFACE OpenMP::OpenMP_CXX)
  else()
    message(WARNING "No OpenMP: the solver will run on one thread")
  endif()
endif()

add_library(mcdfci STATIC
  csrc/model/excitation_lists.cpp
  csrc/model/hamiltonian.cpp
  csrc/model/single_lists.cpp
  csrc/search/eigensolver.cpp
  csrc/search/line_search.cpp
  csrc/search/matrix.cpp
  csrc/support/buffer.cpp
  csrc/support/scan.cpp
  csrc/support/team.cpp)
target_link_libraries(mcdfci PUBLIC mcdfci_options)

foreach(bits 32 64 128 256)
  add_library(mcdfci_${bits} STATIC csrc/kernels.cpp)
  target_compile_definitions(mcdfci_${bits} PRIVATE MCDFCI_BITS=${bits})
  target_link_libraries(mcdfci_${bits} PUBLIC mcdfci)
endforeach()

if(MCDFCI_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core NO_EXTRAS csrc/bindings/module.cpp)
  target_link_libraries(_core PRIVATE mcdfci_32 mcdfci_64 mcdfci_128 mcdfci_256)
  install(TARGETS _core LIBRARY DESTINATION pyscf_mcdfci)
endif()

if(MCDFCI_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()
