// A quarter of an insulated pipe, in metres. `gmsh -2 -order 2 pipe.geo` writes pipe.msh.
radii[] = {0.04, 0.05, 0.08};
Point(1) = {0, 0, 0};
For i In {0:2}
  Point(10 + i) = {radii[i], 0, 0, radii[i] / 3};
  Point(20 + i) = {0, radii[i], 0, radii[i] / 3};
  Circle(30 + i) = {10 + i, 1, 20 + i};
EndFor
For i In {0:1}
  Line(10 + i) = {10 + i, 11 + i};
  Line(20 + i) = {21 + i, 20 + i};
  Curve Loop(1 + i) = {10 + i, 31 + i, 20 + i, -(30 + i)};
  Plane Surface(1 + i) = {1 + i};
EndFor
Physical Surface("steel") = {1};
Physical Surface("insulation") = {2};
Physical Curve("inside") = {30};
Physical Curve("outside") = {32};
