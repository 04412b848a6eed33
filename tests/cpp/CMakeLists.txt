add_executable(test_map test_map.cpp ${PROJECT_SOURCE_DIR}/csrc/support/buffer.cpp)
target_link_libraries(test_map PRIVATE mcdfci_options)
add_test(NAME map COMMAND test_map)

add_executable(test_engine test_engine.cpp)
target_link_libraries(test_engine PRIVATE mcdfci_32 mcdfci_128)
add_test(NAME engine COMMAND test_engine)
